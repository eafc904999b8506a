"""Results as self-contained HTML pages, from the templates in dashboards/."""
