"""
Classifying EEG, with probabilities
===================================

Can an electroencephalogram, 64 channels by 64 times, tell 39 alcoholic people from 22
controls? And how confident is each answer?

The data are from Henri Begleiter, in the CRAN package TRES (GPL-3).
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import brier_score_loss
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from skfda_fblr import FunctionalBilinearClassifier
from skfda_fblr.datasets import fetch_eeg
from skfda_fblr.plotting import plot_summary

eeg = fetch_eeg()
X, y = eeg.data, eeg.target

# %%
# Held-out probabilities
# ----------------------
# The samples are sorted by class, so we hold out every fifth in turn. The Brier score
# is the mean squared error of the probabilities. With 61 people both figures are rough:
# one person moves the error rate by 0.016.
model = FunctionalBilinearClassifier()
folds = PredefinedSplit(np.arange(len(y)) % 5)
held_out = cross_val_predict(model, X, y, cv=folds, method="predict_proba")[:, 1]

for name, p in {"base rate": np.full(len(y), y.mean()), "model": held_out}.items():
    error, brier = np.mean((p > 0.5) != y), brier_score_loss(y, p)
    print(f"{name:>9}: error rate {error:.2f}, Brier score {brier:.2f}")

# %%
# Each bar is one person. The errors are the controls above the line, and the alcoholic
# people below it.
order = np.argsort(held_out)
fig, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
for label, name in enumerate(eeg.target_names):
    places = np.flatnonzero(y[order] == label)
    ax.bar(places + 1, held_out[order][places] - 0.5, bottom=0.5, label=name)
ax.axhline(0.5, color="0.3", linewidth=0.8)
ax.set(xlabel="people, sorted", ylabel="held-out probability of alcoholic", ylim=(0, 1))
ax.legend(title="true class")
plt.show()

# %%
# Where is the difference?
# ------------------------
# The coefficient is in the log odds of class 1, alcoholic. The channels share one
# unit, so we ask for α, a point for each, in place of an image by channel.
# The bands hold zero almost everywhere: 61 people suffice to predict, but not to say
# where the difference lies. With more than two classes the model is multinomial, and
# ``class_label`` picks the one to draw.
plot_summary(model.fit(X, y), X, y, width=0, by_channel=False)
plt.show()
