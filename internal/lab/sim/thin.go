package sim

// besiege keeps the correct members from the authority.
func (n *Network) besiege() {}
