"""Other programs' case files. Each reader fills a Draft, which `assemble` turns into a Case."""
