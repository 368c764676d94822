// Command nats puts NATS JetStream's object store behind HTTP, as a baseline for the benchmarks:
// PUT /NAME stores the body, and GET /NAME reads it. It keeps its connection, as a node does.
//
// It is a module of its own so that the product does not depend on NATS.
package main

import (
	"context"
	"flag"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// patience replaces the client's timeouts of a few seconds, which one chunk exceeds on a slow link.
const patience = 5 * time.Minute

func main() {
	server := flag.String("server", "", "URL of the NATS server")
	listen := flag.String("listen", "", "address to serve HTTP on")
	flag.Parse()
	store, err := open(*server)
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.ListenAndServe(*listen, handler(store)))
}

func open(server string) (jetstream.ObjectStore, error) {
	connection, err := nats.Connect(server, nats.Timeout(patience), nats.FlusherTimeout(patience))
	if err != nil {
		return nil, err
	}
	stream, err := jetstream.New(connection, jetstream.WithDefaultTimeout(patience))
	if err != nil {
		return nil, err
	}
	return stream.CreateOrUpdateObjectStore(context.Background(), jetstream.ObjectStoreConfig{Bucket: "payloads", Storage: jetstream.FileStorage})
}

func handler(store jetstream.ObjectStore) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /readyz", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("PUT /{name}", func(w http.ResponseWriter, r *http.Request) {
		if _, err := store.Put(r.Context(), jetstream.ObjectMeta{Name: r.PathValue("name")}, r.Body); err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
		}
	})
	mux.HandleFunc("GET /{name}", func(w http.ResponseWriter, r *http.Request) {
		object, err := store.Get(r.Context(), r.PathValue("name"))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		defer func() { _ = object.Close() }()
		if _, err := io.Copy(w, object); err != nil {
			panic(http.ErrAbortHandler)
		}
	})
	return mux
}
