"""What every layer uses: the terminal, tables, threads and processes, and classes of optional packages."""
