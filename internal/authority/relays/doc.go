// Package relays is the authority's part in anonymity: the ring of relays and their nCerts, identity
// keys, tokens, and the names of hidden services.
//
// The ring, the names and the allowances are in the store. One mutex guards the relays that are owed an
// nCert, and another the tokens' derived keys, and nothing is done while either is held. A third guards the
// account of silent relays, and is taken within a transaction. Orders of tokens take turns by a semaphore.
package relays
