package catalogue

import (
	"math"
	"slices"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// This file frees an index's room.

// maxLapsed is how many expired runs an account remembers, besides the last.
const maxLapsed = 15

// Tidy deletes some of the runs that have ended, and reports whether there may be more.
// It reads only the accounts in which something is due.
func (x *Index) Tidy() (more bool, err error) {
	for _, a := range x.allAccounts() {
		if x.untidy(a) {
			err = x.revise(a.number, func(e *edit) error { return e.tidy(tidyAtOnce) })
			more = more || x.untidy(x.numberedAccount(a.number))
		}
		if err == nil && x.needless(x.numberedAccount(a.number)) {
			err = x.revise(a.number, (*edit).close)
		}
		if err != nil {
			return false, err
		}
	}
	return more, nil
}

// revise edits an account, if it is still there.
func (x *Index) revise(number uint64, change func(*edit) error) error {
	x.writing.Lock()
	defer x.writing.Unlock()
	if a := x.numberedAccount(number); a != nil {
		return change(x.edit(a))
	}
	return nil
}

func (x *Index) untidy(a *account) bool {
	if a == nil || a.Runs == 0 {
		return false
	}
	return a.Due <= x.notary.now() || a.contact.Certificate == nil ||
		x.notary.member.Check(a.contact.Certificate, x.notary.member.Now()).Ended()
}

// needless reports whether an account has no run, none that a lease which we have missed may renew, and no
// lease that still rules one out.
func (x *Index) needless(a *account) bool {
	if a == nil || a.Runs > 0 || a.LapsedAt+records.MaxLifetime.Milliseconds() > x.notary.now() {
		return false
	}
	return a.lease == nil || endOfMemory(a.lease.Statement) <= x.notary.now()
}

// tidy deletes up to so many of the account's runs that have ended, and notes when the next will.
func (e *edit) tidy(most int) error {
	all, err := e.index.holdingsOf(e.account)
	due := int64(math.MaxInt64)
	for _, h := range all {
		switch {
		case err != nil:
			return err
		case e.index.serves(e.account, h.Statement, h.id):
			due = min(due, e.lease.expiry(h.Statement, h.id))
		case most == 0:
			due = 0
		case e.lease.ends(h.Statement.Number, h.id):
			err, most = e.cut(h, nil), most-1
		default:
			e.Lapsed, e.LapsedAt = append(slices.Clone(h.id[:]), e.Lapsed[:min(len(e.Lapsed), maxLapsed*fingerprintSize)]...), e.index.notary.now()
			err, most = e.lose(h, nil), most-1
		}
	}
	if err != nil {
		return err
	}
	e.Due = due
	return e.commit()
}

func (e *edit) close() error {
	if !e.index.needless(e.account) {
		return nil
	}
	e.batch.Delete(accounts.key(varint(e.number)))
	e.batch.Delete(leases.key(varint(e.number)))
	e.batch.Delete(changes.key(bigEndian(e.Logged)))
	if err := e.index.db.Write(&e.batch); err != nil {
		return err
	}
	e.index.replace(e.old, nil)
	return nil
}

// Trim deletes what lies beyond some ranges, as others own it now. It stops once goOn returns false.
func (x *Index) Trim(keep Ranges, goOn func() bool) error {
	if err := x.forgetCursors(keep); err != nil {
		return err
	}
	for _, a := range x.allAccounts() {
		all, err := x.holdingsOf(a)
		for i := 0; i < len(all) && err == nil && goOn(); i++ {
			if keep.includes(all[i].covered()) {
				continue
			}
			err = x.revise(a.number, func(e *edit) error {
				h, err := x.holding(all[i].mark) // it may have changed meanwhile
				if h == nil {
					return err
				}
				return e.lose(h, keep)
			})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// forgetCursors forgets how far we have read for all but some ranges, in case the others come back.
func (x *Index) forgetCursors(keep Ranges) error {
	var b ordered.Batch
	err := x.db.each(cursors.key(), func(neighbour, raw []byte) error {
		if !keep.includes(unflat(parseCursor(raw).Ranges)) {
			b.Delete(cursors.key(neighbour))
		}
		return nil
	})
	if err != nil {
		return err
	}
	return x.db.Write(&b)
}
