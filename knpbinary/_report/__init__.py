"""Tables and plots of answers. Nothing is estimated here."""
