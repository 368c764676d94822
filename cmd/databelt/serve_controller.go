package main

import (
	"context"
	"errors"
	"fmt"

	"databelt.dev/databelt/adapters/feed"
	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/node"
)

// checkController says why a node cannot take its routes from a controller.
func checkController(flags serveFlags) error {
	if _, err := knative.ParseHTTPURL(flags.Controller); err != nil {
		return fmt.Errorf("--controller: %w", err)
	}
	switch {
	case len(flags.Filename) > 0:
		return errors.New("routes come either from -f or from --controller; give one of them")
	case flags.Node == "" || flags.Secret == "":
		return errors.New("--controller needs --node and --secret")
	}
	return nil
}

// serveFromController runs a node that is ready once it has routes, from its store or from the controller.
func serveFromController(ctx context.Context, flags serveFlags, settings node.Settings) error {
	if err := checkController(flags); err != nil {
		return badInput(err)
	}
	running, err := node.Start(settings)
	if err != nil {
		return err
	}
	defer running.Close()
	settings.Log.Info("serving", "node", running.Name, "url", running.URL, "admin", running.AdminURL)
	feed.Follow(ctx, feed.Config{
		Controller: flags.Controller, Node: running.Name, Secret: settings.Secrets[0],
		Store: running.Store.Queue(), Apply: running.Apply, Measured: running.Measured, Log: settings.Log,
	})
	shutDown(ctx, running, settings.Log)
	return nil
}
