"""The scale on which a generalised linear mixed model has ICCs."""

from typing import NamedTuple

import numpy as np

from crtfit.plugin import ModelFrame


class IccScale(NamedTuple):
    #: One observation's variance on the link scale, given the random effects.
    residual: float
    prefix: str
    notes: tuple[str, ...]


def icc_scale(frame: ModelFrame, dispersion: float = 1.0) -> IccScale:
    """The residual variances of Nakagawa, Johnson and Schielzeth (2017), at the outcome's overall mean."""
    family, groups = frame.family, frame.groups
    mean = groups.count @ groups.y / frame.total
    # One person's event cannot be overdispersed, whatever a count of events is.
    variance = float(family.variance(mean)) * (1.0 if family.name == "binomial" else dispersion)
    at = f"that of one observation at the overall mean of {mean:.3g}"
    if family.link.name == "identity":
        residual, prefix = variance, ""
        note = f"The ICCs take a residual variance of {residual:.3g}, {at}."
    else:
        logit, prefix = family.link.name == "logit", "latent_"
        residual = np.pi**2 / 3 if logit else float(np.log1p(variance / mean**2))
        note = (
            f"The ICCs are on the latent ({family.link.name}) scale, with a residual variance of "
            f"{'π²/3' if logit else f'{residual:.3g}, {at}'}. They are not correlations between observed outcomes."
        )
    return IccScale(residual, prefix, (note,) if frame.model.names else ())
