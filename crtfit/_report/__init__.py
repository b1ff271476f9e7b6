"""From a trial to what is reported of it: its layout, its description and the HTML page."""
