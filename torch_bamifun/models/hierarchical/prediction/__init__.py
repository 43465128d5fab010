"""From draws of the parameters to cells, for fitted subjects and for new ones."""
