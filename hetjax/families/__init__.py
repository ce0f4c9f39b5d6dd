"""Row densities with their samplers and links, one family to a file."""
