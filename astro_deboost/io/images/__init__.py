"""Images in any container, and what their headers say. No physics is done here."""
