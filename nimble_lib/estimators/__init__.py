"""From Particles or a Catalogue to a MassProfile."""

from nimble_lib.core.released import attach

__getattr__, __dir__, __all__ = attach(
    __name__,
    submod_attrs={
        "df.estimator": ["DFFit"],
        "jeans.deconvolution": ["Deconvolution"],
        "jeans.error_free": ["ErrorFreeFit"],
        "estimate": ["Settings"],
        "jeans.likelihood": ["Likelihood"],
        "jeans.nodes": ["StarFrames"],
        "jeans.sampler": ["effective_samples"],
    },
)
