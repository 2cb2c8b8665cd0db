"""Problems that people use reversible jump for, at their real sizes, each with a reference."""
