"""Other libraries on the same problems. They come with the `peers` extra, and are imported only when called."""
