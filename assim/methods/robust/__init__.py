"""Smoothing as optimization, after Aravkin, Burke and Pillonetto."""
