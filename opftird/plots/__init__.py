"""Pictures drawn with matplotlib, which the daemon never imports."""
