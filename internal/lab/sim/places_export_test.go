package sim

// WithRedraws is a control, in which every newcomer draws its place.
func (r Records) WithRedraws() Records {
	r.redraw = true
	return r
}
