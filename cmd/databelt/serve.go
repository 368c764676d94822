package main

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/routes"
)

// drainTimeout fits within the 30 seconds that Kubernetes and systemd allow by default.
const drainTimeout = 25 * time.Second

func serveCommand() *cobra.Command {
	var flags serveFlags
	cmd := &cobra.Command{
		Use:   "serve -f PATH...",
		Short: "Run a node from Broker, Trigger and Topology manifests",
		Long: "Run a node from manifest files or folders, and reload them when they change.\n" +
			"Every flag is also DATABELT_<FLAG> in the environment, such as DATABELT_PUBLIC_URL; the flag wins.",
		Example: "  databelt serve -f broker.yaml\n" +
			"  DATABELT_SECRET=... databelt serve -f manifests/ --node sat-1 --listen 0.0.0.0:8101 --store redis://127.0.0.1:6379",
		RunE: func(cmd *cobra.Command, paths []string) error {
			if err := flags.readEnvironment(cmd.Flags()); err != nil {
				return badInput(err)
			}
			flags.Filename = append(flags.Filename, paths...)
			settings, err := flags.settings(cmd.ErrOrStderr())
			if err != nil {
				return badInput(err)
			}
			if flags.Controller != "" {
				err = serveFromController(cmd.Context(), flags, settings)
			} else {
				defer padHeap()()
				err = serve(cmd.Context(), flags, settings)
			}
			if errors.As(err, &node.SettingError{}) {
				return badInput(err)
			}
			return err
		},
	}
	flags.register(cmd.Flags())
	return cmd
}

func serve(ctx context.Context, flags serveFlags, settings node.Settings) error {
	if len(flags.Filename) == 0 {
		return badInput(errors.New("give the manifests with -f PATH"))
	}
	document, warnings, err := manifest.Load(flags.Filename)
	if err != nil {
		return badInput(err)
	}
	if hosts := routes.Hosts(document.Topology); settings.Name == "" && len(hosts) == 1 {
		settings.Name = hosts[0]
	}
	if err := settings.CheckTopology(document.Topology); err != nil {
		return err
	}
	log := settings.Log
	running, err := node.Start(settings)
	if err != nil {
		return err
	}
	defer running.Close()
	if err := running.Apply(document); err != nil {
		return badInput(err)
	}
	logRoutes(log, "serving", document, warnings, "node", running.Name, "url", running.URL, "admin", running.AdminURL)

	manifest.Watch(ctx, flags.Filename, document.Version, func(document *routes.Document, warnings []string, err error) {
		if err == nil {
			err = running.Apply(document)
		}
		if err != nil {
			log.Error("the manifests changed and are not usable; the last good set stays in force", "error", err)
			return
		}
		logRoutes(log, "reloaded the manifests", document, warnings)
	})

	shutDown(ctx, running, log)
	return nil
}

func shutDown(ctx context.Context, running *node.Node, log *slog.Logger) {
	log.Info("shutting down once the calls under way are over")
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	running.Shutdown(drain)
}

func logRoutes(log *slog.Logger, message string, document *routes.Document, warnings []string, attributes ...any) {
	for _, warning := range warnings {
		log.Warn(warning)
	}
	log.Info(message, append(attributes, "brokers", len(document.Brokers), "triggers", len(document.Triggers))...)
}
