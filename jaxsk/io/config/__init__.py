"""Reading scenario and gains files into objects, and writing them back."""
