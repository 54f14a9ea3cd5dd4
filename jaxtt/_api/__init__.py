"""The functions that users call. They know the base of `Method`, which one is the default, and no more of any."""
