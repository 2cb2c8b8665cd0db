"""Updates of large discrete sites, at a cost far below one evaluation for each element.

``summing`` takes independent elements out of the chain altogether. For the sites that remain,
``move`` finds out what applies, and ``sweep`` makes the updates.
"""
