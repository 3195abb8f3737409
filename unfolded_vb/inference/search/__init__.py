"""The discrete choices, which carry no gradient: the start, births, deaths, aliases and stopping."""
