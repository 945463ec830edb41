"""The files that SWarp and SCAMP read and write: configuration, text headers, clip log and XML report."""
