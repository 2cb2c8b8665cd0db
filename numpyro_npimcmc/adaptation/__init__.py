"""All that warm-up learns. None of it affects exactness, for it ends with warm-up."""
