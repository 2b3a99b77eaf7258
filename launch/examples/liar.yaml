# One bus with a law of its own, which lies to its neighbours. The fleet never balances.
version: 1
case: three-bus
duration: 5

buses:
  gas: {law: {class: liar.py:Liar, bias: 2}}
