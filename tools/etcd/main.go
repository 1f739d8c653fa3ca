// Command etcd is etcd's own server, for tests. It is built here so that the product's
// go.mod holds only the client.
package main

import (
	"os"

	"go.etcd.io/etcd/server/v3/etcdmain"
)

func main() { etcdmain.Main(os.Args) }
