"""What a fit has learnt of the intercepts of the sites that some rows come from."""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import warn
from longcart.data.newdata import NewData
from longcart.data.subjects import read_ids
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree


def known_sites(record: FittedTree, new: NewData) -> Array:
    """Give each row's place among the sites of the fit, or −1.

    A subject who was in the fit has their own site, which the rows need not name.
    """
    site = record.design.grouping.site
    data = record.source
    places = np.full(len(new.frame), -1)
    if site is None:
        return places
    if not isinstance(data, FitData) or data.rows.sites is None:
        warn(
            f"A saved tree does not hold the intercepts of the values of {site!r}, so each was taken to be a "
            "new one. To use what the fit knew of them, call refit(data) first."
        )
        return places
    sites = data.rows.sites
    if site in new.frame:
        given = read_ids(new.frame, site, "The formula's")
        by_label = match(given.labels.tolist(), sites.labels.tolist())
        places = np.append(by_label, -1)[given.of_row]  # A row without a site keeps its −1.
    if new.subjects is None:
        return places
    subjects = new.known_subjects()
    return np.where(subjects >= 0, sites.of_row[subjects], places)


def site_intercepts(record: FittedTree, node: int, places: Array) -> tuple[Array, Array]:
    """Give the mean and the variance of the intercept at these places among the sites. −1 is a new site."""
    data = record.source
    of_new_site = data.estimates(node).site_variance or 0.0
    known = data.site_effects(node) if isinstance(data, FitData) else None
    if known is None:
        return np.zeros(len(places)), np.full(len(places), of_new_site)
    means, variances = known
    return np.append(means, 0.0)[places], np.append(variances, of_new_site)[places]
