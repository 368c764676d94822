package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/functions/flood"
	"databelt.dev/databelt/functions/sdk"
)

func serveCommand() *cobra.Command {
	listen := "127.0.0.1:8081"
	if port := os.Getenv("PORT"); port != "" { // Knative Serving sets it.
		listen = ":" + port
	}
	var (
		steps    []string
		separate bool
		reports  = reporter{terminal: os.Stdout}
		handler  http.Handler
	)
	command := &cobra.Command{
		Use:   "flood",
		Short: "Serve the flood workflow at /ingest, /detect, /map and /alarm, and print what reaches /report",
		Args: func(command *cobra.Command, args []string) (err error) {
			if err = cobra.NoArgs(command, args); err == nil {
				handler, err = routes(steps, separate, reports.receive)
			}
			if err == nil {
				err = reports.checkFolder()
			}
			return err
		},
		RunE: func(command *cobra.Command, _ []string) error { return serve(command.Context(), listen, handler) },
	}
	flags := command.Flags()
	flags.StringVar(&listen, "listen", listen, "the address to serve on; :$PORT if that is set")
	flags.StringSliceVar(&steps, "steps", []string{"ingest", "detect", "map", "alarm"}, "the functions to serve")
	flags.BoolVar(&separate, "separate", false, "serve them as ordinary functions, with no fusion runtime")
	flags.StringVar(&reports.folder, "out", "", "a folder for the latest report, as report.json, flood.png and flood.geojson")
	return command
}

func routes(steps []string, separate bool, report sdk.Handler) (http.Handler, error) {
	all := map[string]sdk.Handler{"ingest": flood.Ingest, "detect": flood.Detect, "map": flood.Map, "alarm": flood.Alarm}
	runtime := sdk.Runtime{"/report": report}
	for _, step := range steps {
		step = strings.ToLower(strings.TrimSpace(step))
		if all[step] == nil {
			return nil, fmt.Errorf("--steps: there is no step %q: want ingest, detect, map or alarm", step)
		}
		runtime["/"+step] = all[step]
	}
	if !separate {
		return runtime, nil
	}
	mux := http.NewServeMux()
	for path, handler := range runtime {
		mux.Handle(path, handler)
	}
	return mux, nil
}

// serve differs from sdk.ListenAndServe in that it can keep to loopback.
func serve(ctx context.Context, address string, handler http.Handler) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	fmt.Printf("listening on http://%s\n", listener.Addr())
	server, failed := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}, make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err = <-failed:
	case <-ctx.Done():
		err = server.Shutdown(context.WithoutCancel(ctx))
		if stopped := <-failed; !errors.Is(stopped, http.ErrServerClosed) {
			err = stopped
		}
	}
	return err
}
