package authority

// WithOtherSecret returns a well-formed invitation that the authority never made.
func WithOtherSecret(inv Invitation) Invitation {
	inv.secret = new([secretSize]byte)
	return inv
}
