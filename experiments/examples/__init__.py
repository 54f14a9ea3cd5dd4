"""The demo, and the scripts behind the plots of the guide."""
