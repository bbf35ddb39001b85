"""A plan in a user's terms, and in the picture's own units."""

from math import sqrt

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.noise.blocks import quantiles
from smpca_cli.restoration.noise.description import FAINTEST, Noise, NoiseEstimate, correlation_length
from smpca_cli.restoration.noise.spectrum import RINGS
from smpca_cli.restoration.plan import Plan

RING_CYCLES = (0.07, 0.15, 0.25, 0.38, 0.52)  # the frequency of each ring, in cycles a pixel


def _by_frequency(noise: Noise, scale: float) -> tuple[tuple[float, ...], ...]:
    rings = noise.spectra[0] @ RINGS * noise.mean_gain
    columns = [rings[0]] if len(rings) == 1 else [rings[0], rings[1:].mean(axis=0)]
    return tuple(zip(RING_CYCLES, *(np.sqrt(scale * column).tolist() for column in columns), strict=True))


def estimate_of(
    plan: Plan, *, all_measured: bool = False, changed: bool = True, unmeasured_share: float = 0.0
) -> NoiseEstimate:
    """With `all_measured`, the noise that was in doubt is removed too."""
    stabiliser, outliers, unit = plan.stabiliser, plan.outliers, plan.range.unit
    levels = np.array(plan.brightness)
    by_light: Array = np.ones(len(levels))
    if curve := stabiliser.curve:
        by_light = np.interp(levels, curve.values, curve.factors) / plan.measured.mean_gain
    by_place = np.square(stabiliser.field.deviations) if stabiliser.field else np.ones(1)
    by_channel = np.square(stabiliser.channels) if stabiliser.channels is not None else np.ones(1)
    # From the evened picture's variance to the picture's own. Taming leaves more noise than a measurement has.
    scale = by_light.mean() * by_place.mean() * by_channel.mean()
    scale *= outliers.information if outliers and outliers.among_noise else 1
    used, variances = plan.measured if all_measured else plan.believed, plan.measured.variances
    variance = scale * used.variance * (all_measured or used.variance > FAINTEST)
    share = outliers.share if outliers else 0.0
    factors = np.multiply.outer(by_light, quantiles(by_place, 0.05, 0.95)) / by_light.mean() / by_place.mean()
    sigmas = unit * np.sqrt(scale * plan.measured.variance * by_light / by_light.mean())
    return NoiseEstimate(
        sigma=unit * sqrt(variance),
        outlier_share=share,
        outlier_scale=sqrt(outliers.law.variance / max(variance, FAINTEST)) if outliers else 1.0,
        correlation_length=correlation_length(used if used.variance > FAINTEST else plan.measured),
        colour_share=float(variances[1:].sum() / (variances.sum() + 1e-30)),
        growth=sqrt(by_light[-2:].mean() / by_light[:2].mean()),
        stripes=unit * sqrt(plan.stripes),
        trust=min(used.variance / plan.measured.variance, 1) if plan.measured.variance else 1.0,
        measured_sigma=unit * sqrt(scale * plan.measured.variance),
        unmeasured_share=unmeasured_share,
        sigma_low=unit * sqrt(variance * factors.min()),
        sigma_high=unit * sqrt(variance * factors.max()),
        variation=sqrt(factors[0, 1] / factors[0, 0]),
        stuck_share=outliers.law.stuck_share if outliers else 0.0,
        changed=changed,
        by_frequency=_by_frequency(plan.measured, scale * unit**2),
        by_brightness=tuple(zip((plan.range.offset + unit * levels).tolist(), sigmas.tolist(), strict=True)),
    )
