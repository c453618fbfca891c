"""The champion, its fallbacks and a grid's net load."""
