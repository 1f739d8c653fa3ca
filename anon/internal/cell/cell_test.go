package cell_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
)

// tape is a link that keeps what is written, for reading back.
type tape struct {
	net.Conn
	bytes.Buffer
}

func (t *tape) Read(p []byte) (int, error)  { return t.Buffer.Read(p) }
func (t *tape) Write(p []byte) (int, error) { return t.Buffer.Write(p) }

func shake(t testing.TB, clientContext string) (client, relay cell.Hop) {
	offer, err1 := cell.NewOffer()
	relay, ciphertext, _, err2 := cell.Accept(offer.Public, "relay")
	client, _, err3 := offer.Finish(ciphertext, clientContext)
	if err := errors.Join(err1, err2, err3); err != nil {
		t.Fatal(err)
	}
	return client, relay
}

func TestAnyLengthMakesWholeCellsAndComesBack(t *testing.T) {
	link := new(tape)
	ours, theirs := shake(t, "relay")
	client, end := cell.Client(link), cell.End(link, theirs)
	client.Extend(ours)
	for _, size := range []int{1, 4077, 4078, 4079, 61170, 61171, 200_000} {
		for _, way := range [][2]*cell.Conn{{client, end}, {end, client}} {
			want, got := bytes.Repeat([]byte("secret!"), size)[:size], make([]byte, size)
			if _, err := way[0].Write(want); err != nil || link.Len()%cell.Size != 0 || size > 7 && bytes.Contains(link.Bytes(), []byte("secret!")) {
				t.Fatalf("%d bytes became %d: %v", size, link.Len(), err)
			}
			if _, err := io.ReadFull(way[1], got); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("%d bytes: %v", size, err)
			}
		}
	}
}

func TestAHandshakeForSomeoneElseGivesOtherKeys(t *testing.T) {
	link := new(tape)
	ours, theirs := shake(t, "another relay")
	client := cell.Client(link)
	client.Extend(ours)
	_, _ = client.Write([]byte("hello"))
	if _, err := cell.End(link, theirs).Read(make([]byte, 5)); !errors.Is(err, cell.ErrTampered) {
		t.Errorf("got %v", err)
	}
}

func FuzzCells(f *testing.F) {
	f.Add(make([]byte, cell.Size), uint16(0))
	f.Add(make([]byte, cell.OfferSize), uint16(0xffff))
	f.Fuzz(func(t *testing.T, raw []byte, length uint16) {
		_, _, _, _ = cell.Accept(raw, "relay")
		// A client can put anything under its own layer.
		ours, theirs := shake(t, "relay")
		forged, link := make([]byte, cell.Size), new(tape)
		copy(forged[18:], raw)
		forged[16], forged[17] = byte(length>>8), byte(length)
		ours.Outward.Wrap(forged)
		_, _ = link.Write(append(forged, raw...))
		if got, _ := io.ReadAll(cell.End(link, theirs)); len(got) > min(int(length), cell.Size) {
			t.Errorf("read %d bytes", len(got))
		}
	})
}
