"""Time KNeighborsClassifier(5) on Fashion-MNIST, fit and predict, beside sklearn's."""

import time

import datasets
import sklearn.neighbors

import sknnx

X_train, X_test = datasets.load("fashion")
y_train, y_test = datasets.read_fashion("labels")
seconds = []
for module in (sklearn.neighbors, sknnx):
    start = time.perf_counter()
    predicted = module.KNeighborsClassifier(5).fit(X_train, y_train).predict(X_test)
    seconds.append(time.perf_counter() - start)
    accuracy = (predicted == y_test).mean()
    print(f"{module.__name__}: {seconds[-1]:.2f} s, accuracy {accuracy:.4f}")
print(f"{seconds[0] / seconds[1]:.1f} times as fast")
