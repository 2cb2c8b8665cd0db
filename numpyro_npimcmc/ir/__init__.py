"""The intermediate form: a graph of operations on arrays, with its analyses and its interpreter."""
