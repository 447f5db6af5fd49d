"""What every layer uses: type aliases, checks of options, warnings, threads."""
