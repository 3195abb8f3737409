"""The name under which release 0.1 offers `unfolded_vb.interop.sionna_estimator`."""

from unfolded_vb.interop.sionna_estimator import SionnaChannelEstimator

__all__ = ["SionnaChannelEstimator"]
