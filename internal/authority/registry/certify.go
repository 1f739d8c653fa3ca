package registry

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	"github.com/skipstone-net/skipstone/internal/protocol/lots"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
)

// renew certifies m again if that is due, or the lifetime has changed, or an earlier
// authority has signed its certificate.
func renew(tx *storage.Tx, m *Record) (*Record, error) {
	// Members take a certificate in place of another only if it was issued later.
	changed := m.Expires.Sub(m.Issued) != storage.Lifetime(tx) && time.Since(m.Issued) >= time.Millisecond
	if time.Now().Before(m.RenewalDue()) && !changed && m.Issuer() == tx.Charter.Authority() {
		return m, nil
	}
	return extend(tx, m.Certificate, m.attested())
}

// extend certifies a place again, whose holder is known to have been a member at a time.
func extend(tx *storage.Tx, old *cert.Certificate, attested int64) (*Record, error) {
	m, err := certify(tx, *old)
	if err == nil && Recovering(tx) {
		attest(tx, m, attested)
	}
	return m, err
}

func certify(tx *storage.Tx, place cert.Certificate) (*Record, error) {
	var former pb.MemberState
	if id, err := peer.IDFromPublicKey(place.PublicKey); err == nil {
		tx.Get(storage.MembersBucket, string(id), &former)
	}
	// One that comes straight back must not get a certificate that its leaving has ended.
	place.Issued = time.UnixMilli(max(time.Now().UnixMilli(), former.Ended+1))
	place.Expires = place.Issued.Add(storage.Lifetime(tx))
	if tx.Key == nil {
		return nil, storage.ErrNoKey
	}
	crt, err := cert.SignCertificate(tx.Key, place)
	if err == nil && len(tx.Charter.Amendments()) > 0 {
		crt, err = tx.Verifier.Certificate(crt.Bytes())
	}
	if err != nil {
		return nil, err
	}
	return storeCertificate(tx, crt)
}

// storeCertificate makes crt the certificate of an active member.
func storeCertificate(tx *storage.Tx, crt *cert.Certificate) (*Record, error) {
	old, err := RecordOf(tx, crt.Peer)
	if err != nil {
		return nil, err
	}
	keysExpire := LastEpoch(tx.Charter, crt.Expires).End(tx.Charter.Epoch)
	m := &Record{crt, &pb.MemberState{Certificate: crt.Bytes(), KeysExpire: keysExpire.UnixMilli()}}
	if old != nil {
		m.State.KeysExpire = max(m.State.KeysExpire, old.State.KeysExpire)
		m.State.Ended = old.ended()
	} else if lost := forgotten(tx, crt.Peer); lost.Left {
		m.State.KeysExpire = max(m.State.KeysExpire, lost.KeysExpire)
		m.State.Ended = lost.Ended
		tx.Delete(storage.ForgottenBucket, string(crt.Peer))
	}
	save(tx, old, m)
	return m, nil
}

func randomVector(tx *storage.Tx) cert.Vector {
	return lots.DrawVector(pathing.Random, tx.Charter.Alphabet)
}

// LastEpoch is the last for which keys are given to someone entitled until then.
// It is one ahead, so that the next key is always there before it is needed.
func LastEpoch(charter *cert.Charter, until time.Time) ibe.Epoch {
	return ibe.EpochAt(until, charter.Epoch) + 1
}
