"""The posterior's density (eq. 17), and its integration on a grid or by sampling."""
