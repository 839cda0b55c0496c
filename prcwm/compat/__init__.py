"""What exists only so that programs, jobs and files of earlier versions keep working.

Nothing here serves a job that is begun today. Each module belongs to the layer that imports it, so
this file imports none of them.
"""
