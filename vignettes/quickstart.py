"""Which patients with primary biliary cirrhosis have the fastest rise in serum bilirubin?"""

from longcart import longcart
from longcart.datasets import load_pbcseq

fit = longcart(
    "log(bili) ~ years + (years | id)",
    load_pbcseq(),
    time="years",
    patvars=["age", "sex", "trt", "stage0", "edema0", "hepato0", "spiders0", "albumin0", "protime0"],
)
print(fit, fit.summary(), fit.anova(), sep="\n\n\n")

print("\n\nPruned, so that each split improves the AIC by more than 25:\n")
print(fit.prune(gamma=25))
