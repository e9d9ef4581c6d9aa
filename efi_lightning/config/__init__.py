"""From what users type to one plain, checked dictionary. Nothing here imports torch."""
