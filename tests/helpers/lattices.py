"""Lattices in the unit cube, and as a text file holds them."""

import numpy as np


def square(k):
    return np.argwhere(np.ones((k, k))) / k


def turned_square(k):
    return square(k) @ [[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]]


def hexagonal(k):
    i, j = np.argwhere(np.ones((k, k))).T
    return np.c_[i + j % 2 / 2, j * 3**0.5 / 2] / k


def body_centred(k):
    corners = np.argwhere(np.ones((k, k, k)))
    return np.r_[corners, corners + 0.5] / k


def as_text(x, form):
    return np.array([float(form % value) for value in x.ravel()]).reshape(x.shape)
