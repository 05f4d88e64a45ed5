// Command httprouter runs a test /routing/v1 server on loopback.
package main

import (
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"

	"herald/internal/testkit/testrouter"
)

func main() {
	prefix := flag.String("prefix", "", "the path before /routing/v1")
	flag.Parse()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("http://%s\n", listener.Addr())
	log.Fatal(http.Serve(listener, testrouter.New(*prefix)))
}
