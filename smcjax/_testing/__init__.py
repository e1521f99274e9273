"""The checks behind `smcjax.testing`."""
