"""The lens, the shutter and the target, and what is believed of them."""
