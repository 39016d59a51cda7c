"""Sweeps, gap studies, labelled data and sites."""
