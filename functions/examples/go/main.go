// This step prints what it got and passes the bytes on under a new type.
//
// It uses a plain CloudEvents client and nothing of Databelt's. TYPE is the type
// of its reply; HOST and PORT are where it listens.
package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"

	cloudevents "github.com/cloudevents/sdk-go/v2"
)

func main() {
	address := net.JoinHostPort(cmp.Or(os.Getenv("HOST"), "127.0.0.1"), cmp.Or(os.Getenv("PORT"), "8083"))
	listener, err := net.Listen("tcp", address)
	if err != nil {
		log.Fatal(err)
	}
	client, err := cloudevents.NewClientHTTP(cloudevents.WithListener(listener))
	if err != nil {
		log.Fatal(err)
	}
	// Not NewHTTPReceiveHandler: with several calls at once, that can leave one unanswered for ever.
	log.Fatal(client.StartReceiver(context.Background(), step))
}

func step(ctx context.Context, event cloudevents.Event) (*cloudevents.Event, error) {
	data, how := event.Data(), "inline"
	if key, byKey := event.Extensions()["statekey"]; byKey {
		var err error
		if data, err = readState(ctx, event); err != nil {
			return nil, cloudevents.NewHTTPResult(http.StatusInternalServerError, "%w", err)
		}
		how = fmt.Sprintf("by key %q", key)
	}
	fmt.Printf("got %q: %d bytes, %s\n", event.Type(), len(data), how)

	reply := cloudevents.NewEvent()
	reply.SetID(rand.Text())
	reply.SetSource("/examples/go")
	reply.SetType(cmp.Or(os.Getenv("TYPE"), "example.go.done"))
	return &reply, reply.SetData(event.DataContentType(), data)
}

// readState reads a large payload, which comes as a key with a URL on this machine's node.
func readState(ctx context.Context, event cloudevents.Event) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprint(event.Extensions()["dataref"]), nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, errors.Unwrap(err) // The wrapper would show the signed URL.
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the node answered %s", response.Status)
	}
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, err
	}
	if event.Extensions()["statedigest"] != fmt.Sprintf("sha256:%x", sha256.Sum256(data)) {
		return nil, errors.New("the state does not match its digest")
	}
	return data, nil
}
