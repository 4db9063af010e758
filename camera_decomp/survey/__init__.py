"""A map of tags and the lens that saw them, from one walk round."""
