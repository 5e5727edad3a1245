"""What a reader finds in a figure."""


def written(figure):
    """All the text of a figure or of one panel, on one line."""
    texts = figure.findobj(lambda artist: hasattr(artist, "get_text"))
    return " ".join(" ".join(text.get_text() for text in texts).split())
