# An event-triggered law, which sends its price only when that has moved.
version: 1
case: three-bus
law: {class: event_triggered.py:EventTriggered, gain: 10, threshold: 0.5}
