package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"databelt.dev/databelt/cmd/internal/demo"
	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/internal/node"
)

// demoPause is the time between workflows under --serve.
const demoPause = 2 * time.Second

type demoFlags struct {
	files            demo.Files
	out, adminListen string
	serve, asJSON    bool
}

func demoCommand() *cobra.Command {
	var flags demoFlags
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run the flood workflow on emulated satellites, and show what happened",
		Long: `Run a flood rescue workflow on an edge site, moving satellites and a cloud.

The nodes are real and run in this process; the links between them are emulated.
Each input that is not given is made up. Nothing needs to be installed, and only
what --out asks for is left behind.`,
		Example: `  databelt demo
  databelt demo --serve
  databelt demo --frames flight/ --sar scene.tif --tle starlink.tle --out result/`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := refuseEmpty(cmd, "frames", "sar", "tle", "out", "admin-listen"); err != nil {
				return err
			}
			if !flags.serve {
				if cmd.Flags().Changed("admin-listen") {
					return badInput(errors.New("--admin-listen needs --serve"))
				}
				flags.adminListen = ""
			}
			return unlessInterrupted(cmd.Context(), flags.run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr()))
		},
	}
	set := cmd.Flags()
	set.StringVar(&flags.files.Frames, "frames", "", "a `folder` of drone pictures")
	set.StringVar(&flags.files.Radar, "sar", "", "a Sentinel-1 GeoTIFF `file`")
	set.StringVar(&flags.files.Orbits, "tle", "", "a `file` of element sets, as TLE or OMM")
	set.StringVar(&flags.out, "out", "", "a `folder` for flood.png and flood.geojson")
	set.BoolVar(&flags.serve, "serve", false, "keep running workflows, and serve the page that shows them")
	set.StringVar(&flags.adminListen, "admin-listen", "127.0.0.1:9092", "the page's `address`, with --serve")
	set.BoolVar(&flags.asJSON, "json", false, "print the result as JSON")
	return cmd
}

func (f *demoFlags) run(ctx context.Context, stdout, stderr io.Writer) error {
	inputs, err := demo.Load(ctx, f.files)
	if err != nil {
		return badInput(err)
	}
	for _, warning := range inputs.Warnings {
		fmt.Fprintln(stderr, "warning: --tle:", warning)
	}
	if err := checkOut(f.out); err != nil {
		return err
	}
	running, err := demo.Start(ctx, inputs, f.adminListen)
	if errors.As(err, &node.SettingError{}) {
		return badInput(err)
	} else if err != nil {
		return err
	}
	defer running.Close()
	if !f.asJSON {
		running.Introduce(stdout)
	}
	result, err := running.Compare(ctx)
	if err == nil && f.out != "" {
		err = result.Save(f.out)
	}
	if err != nil {
		return err
	}

	if f.asJSON {
		err, stdout = printJSON(stdout, result), stderr
	} else if result.Print(stdout); !f.serve {
		fmt.Fprintln(stdout, "\nTo watch it on a map: databelt demo --serve")
	}
	if err != nil || !f.serve {
		return err
	}
	fmt.Fprintf(stdout, "\nThe page is at %s\nWorkflows keep running until Ctrl-C. One in ten fails on purpose, for you to replay.\n", running.PageURL())
	return running.KeepFlying(ctx, demoPause)
}

// refuseEmpty keeps an unset shell variable from passing for a flag that was left out.
func refuseEmpty(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if flag := cmd.Flag(name); flag.Changed && flag.Value.String() == "" {
			return badInput(fmt.Errorf("--%s is empty", name))
		}
	}
	return nil
}

func checkOut(folder string) error {
	if folder == "" {
		return nil
	}
	if err := lab.CheckFolder(folder); err != nil {
		return badInput(fmt.Errorf("--out: %w", err))
	}
	return nil
}

// unlessInterrupted keeps Ctrl-C from being reported as the failure of whatever it cut short.
func unlessInterrupted(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted")
	}
	return err
}
