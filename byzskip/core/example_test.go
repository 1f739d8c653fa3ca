package core_test

import (
	"fmt"
	"strings"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/core"
)

func Example() {
	var members []*cert.Certificate
	for i, name := range []cert.Key{"ant", "bee", "cat", "dog", "eel", "fox"} {
		members = append(members, &cert.Certificate{Key: name, Vector: cert.Vector(strings.Repeat(fmt.Sprint(i%2), cert.VectorSize))})
	}
	table := core.NewTable(cert.Params{K: 4, Alphabet: 2}, members[0], members)
	for _, owner := range table.Owners("cow") {
		fmt.Println(string(owner.Key))
	}
	// Output:
	// bee
	// cat
	// dog
	// eel
}
