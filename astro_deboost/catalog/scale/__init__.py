"""What a sum or a fit gives for a source of unit flux, measured on an image of the beam."""
