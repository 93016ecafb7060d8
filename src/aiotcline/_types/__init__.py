"""Plain data that every layer shares: settings, errors, capabilities and status."""
