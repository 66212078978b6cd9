"""Finds the cheapest placement that can be reached safely.

problem    the cluster as integer arrays
bounds     what no placement can beat, and the band of load that would achieve it
patterns   the best way to fill one node, with whole units
packing    a bound and placements from those, for nearly full clusters
layout     a placement that can price many moves at once
local      a greedy start and local search
exact      the CP-SAT model, of the whole problem or of a neighbourhood
search     runs those in turn, and keeps the best placement that has a safe path
deadline   the time limit
conflicts  a small set of facts that cannot all hold
"""
