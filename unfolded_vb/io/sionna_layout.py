"""The name under which release 0.1 offers `unfolded_vb.interop.sionna_layout`."""

from unfolded_vb.interop.sionna_layout import SionnaLayout

__all__ = ["SionnaLayout"]
