# A torch.nn.Module of your own as the mean. With no _target_ at this level, a saved run never makes it by itself.
object: Network
module: null  # {_target_: my_nets.Net, hidden: 32}: the class, and its arguments
